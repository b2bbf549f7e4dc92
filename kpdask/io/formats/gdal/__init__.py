"""Rasters through GDAL, which the formats TIFF and ESRI ASCII grid share."""
