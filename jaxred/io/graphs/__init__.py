"""Files that hold a graph: edge lists, adjacency tables, GraphML, GEXF, GML and Pajek."""
