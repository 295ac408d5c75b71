"""Read the folder of the RTS-GMLC test system as it is published."""
