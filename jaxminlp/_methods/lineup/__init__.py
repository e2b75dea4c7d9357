"""Line-up competition with pattern search (Shahriari, Karamooz Ravari, Yousefi, Tajdari, 2016)."""

from jaxminlp._methods.lineup.method import LineUp

__all__ = ["LineUp"]
