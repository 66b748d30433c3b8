"""Whether the field on the Meuse's flood plain runs along the river."""

import spatialcoda as sc

meuse = sc.datasets.load_meuse()
formula = "cadmium + copper + lead + zinc ~ dist"
fields = {"isotropic": sc.Matern(), "anisotropic": sc.Matern(anisotropic=True)}
fits = {k: sc.Model.of_type("VIII", formula, meuse.sites, field=f).fit() for k, f in fields.items()}
print(sc.compare(fits), fits["anisotropic"].summary(), sep="\n\n")
fits["anisotropic"].plot_maps(meuse.grid, ["lead"]).savefig("anisotropy.png", dpi=110)
