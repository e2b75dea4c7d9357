"""Line-up competition with pattern search (Shahriari, Karamooz Ravari, Yousefi, Tajdari, 2016)."""
