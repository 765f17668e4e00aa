"""Parsing the headers and the lists of angles that describe a scan's images."""
