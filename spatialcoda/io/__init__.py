"""Files in and out: text, workbooks, vectors and rasters. It knows no model."""
