"""From covariate rasters to a GeoTIFF of shares, on the bundled Meuse data."""

import rioxarray  # noqa: F401 - adds .rio to xarray

import spatialcoda as sc

meuse = sc.datasets.load_meuse()

# Two GeoTIFFs to stand for your own: distance to the river, and a soil class.
layers = meuse.grid.set_index(["y", "x"])[["dist", "soil"]].to_xarray()
for name, layer in layers.sortby("y", ascending=False).items():
    layer.rio.write_crs(meuse.grid.crs).rio.to_raster(f"{name}.tif")

formula = "cadmium + copper + lead + zinc ~ np.sqrt(dist) + C(soil)"
fit = sc.Model.of_type("VIII", formula, meuse.sites).fit()
shares = fit.predict_raster({"dist": "dist.tif", "soil": "soil.tif"}, above={"lead": 0.25})
shares.rio.to_raster("shares.tif")

figure = fit.plot_maps(shares, ["lead"], statistics=["mean", "sd", "prob_above"])
figure.savefig("rasters.png", dpi=100)
