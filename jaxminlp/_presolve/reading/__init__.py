"""Read a traced model into a scalar graph, and into array nodes where a graph does not suit."""
