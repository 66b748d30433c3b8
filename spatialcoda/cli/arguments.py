"""The commands and options that the command line accepts.

This module imports nothing heavy. So the library checks the choices of an option, not argparse.
"""

from argparse import ArgumentParser, RawDescriptionHelpFormatter

from spatialcoda.version import __version__

_FILE_TYPES = "CSV, Excel, GeoPackage, GeoJSON or shapefile"
_EXAMPLES = """examples:
  spatialcoda demo --out maps
  spatialcoda compare soil.csv --formula "sand + silt + clay ~ depth"
  spatialcoda fit soil.csv --formula "sand + silt + clay ~ depth" --save soil.fit
  spatialcoda predict soil.fit grid.gpkg --out shares.gpkg
  spatialcoda predict soil.fit depth.tif --out shares.tif
  spatialcoda predict soil.fit layers/ --over depth=5,15,25 --out topsoil.tif"""


def build_parser() -> ArgumentParser:
    """Return the parser. It stores the name of the chosen command as `command`."""
    parser = ArgumentParser(
        "spatialcoda",
        description="Bayesian spatial regression of compositions.",
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")

    demo = add_command(
        "demo", "fit all eight types to the bundled soil data, and write maps and a report"
    )
    fit = add_command("fit", "fit one type, and print its summary")
    compare = add_command("compare", "fit several types, and rank them")
    report = add_command("report", "write one HTML page on saved fits, or on a file with --formula")
    predict = add_command("predict", "predict from a saved fit")

    _add_demo_arguments(demo)
    _add_fit_arguments(fit)
    _add_compare_arguments(compare)
    _add_report_arguments(report)
    _add_predict_arguments(predict)
    return parser


def _add_demo_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", default="spatialcoda-demo", metavar="DIR", help="default: %(default)s"
    )


def _add_fit_arguments(parser: ArgumentParser) -> None:
    _add_sites_file(parser)
    _add_model_options(parser, formula_required=True)
    parser.add_argument(
        "--type", default="VIII", help="I to VIII; I and II have no field (default: VIII)"
    )
    parser.add_argument("--rank", type=int, help="so many spatial factors, in place of a type")
    parser.add_argument("--save", metavar="MODEL", help="write the fit, for predict")


def _add_compare_arguments(parser: ArgumentParser) -> None:
    _add_sites_file(parser)
    _add_model_options(parser, formula_required=True)
    parser.add_argument("--types", nargs="+", metavar="T", help="default: all eight")
    parser.add_argument("--by", help="lcpo_group, lcpo_joint, lcpo, waic, dic or log_evidence")
    _add_groups_option(parser)
    parser.add_argument("--out", metavar="FILE", help="write the table, as .csv or .xlsx")
    parser.add_argument("--save", metavar="MODEL", help="write the best fit, for predict")


def _add_report_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="+", help="saved fits; or the sites")
    _add_model_options(parser, formula_required=False)
    parser.add_argument("--types", nargs="+", metavar="T", help="default: all eight")
    _add_groups_option(parser)
    parser.add_argument("--grid", "--data", metavar="FILE", help="places and covariates, for maps")
    parser.add_argument("--out", default="report.html", metavar="FILE", help="default: %(default)s")


def _add_predict_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="written by fit --save")
    parser.add_argument(
        "grid",
        metavar="GRID",
        nargs="+",
        help=f"a {_FILE_TYPES} file with the covariates; or GeoTIFFs, as FILE, FOLDER or "
        "COLUMN=FILE; and constants, as depth=15",
    )
    parser.add_argument(
        "--out",
        required=True,
        metavar="FILE",
        help=".csv, .xlsx, .gpkg, .geojson or .shp; .tif for GeoTIFFs",
    )
    parser.add_argument("--scale", default="simplex", help="simplex (default), alr, both or amount")
    parser.add_argument("--kind", default="mean", help="mean (default), expected or observation")
    parser.add_argument(
        "--level", type=float, default=0.95, help="of the intervals (default: 0.95)"
    )
    pairs = {
        "--above": ("PART=LIMIT", "add the chance of exceeding it, as in clay=0.3"),
        "--baseline": (
            "COLUMN=VALUE",
            "the change from a constant, a GeoTIFF or a column of numbers",
        ),
        "--over": ("COLUMN=VALUES", "the mean over these, as in depth=5,15,25"),
    }
    for option, (metavar, purpose) in pairs.items():
        parser.add_argument(
            option, nargs="+", action="extend", default=[], metavar=metavar, help=purpose
        )
    _add_reading_options(parser)


def _add_groups_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--groups", metavar="COLUMN", help="the rows to leave out together (default: a place's)"
    )


def _add_sites_file(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=f"the sites: {_FILE_TYPES}")


def _add_model_options(parser: ArgumentParser, *, formula_required: bool) -> None:
    """Add the options that every command needs to read sites and fit a model to them."""
    parser.add_argument(
        "--formula",
        required=formula_required,
        metavar="F",
        help='such as "sand + silt + clay ~ depth"',
    )
    parser.add_argument(
        "--family",
        default="lndm",
        help="lndm (default), logistic-normal, logistic-t, dirichlet, multinomial or "
        "dirichlet-multinomial",
    )
    parser.add_argument(
        "--layers",
        nargs="+",
        action="extend",
        metavar="RASTER",
        help="covariates to read at the sites: FILE, FOLDER or COLUMN=FILE",
    )
    parser.add_argument("--reference", metavar="PART", help="the denominator of the log-ratios")
    parser.add_argument("--zeros", help="replace (default), shrink, censor, absent or error")
    parser.add_argument("--presence", metavar="TERMS", help="with --zeros absent")
    parser.add_argument("--weights", metavar="COLUMN", help="how much each row is worth")
    parser.add_argument("--whole", help="of the amounts, such as 1e6 for ppm; or a column")
    parser.add_argument("--boundary", metavar="FILE", help="polygons for the mesh to cover")
    parser.add_argument(
        "--max-edge", type=float, metavar="LENGTH", help="of the mesh, in the CRS's unit"
    )
    parser.add_argument(
        "--barrier", metavar="FILE", help="polygons of land, for the field to avoid"
    )
    parser.add_argument(
        "--anisotropic", action="store_true", help="a range that depends on direction"
    )
    parser.add_argument("--sphere", action="store_true", default=None, help="mesh the globe")
    parser.add_argument("--integration", default="auto", help="auto (default), mode or precise")
    _add_reading_options(parser)


def _add_reading_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file (detected unless given)")
    group.add_argument("--x", help="the column of x or longitude")
    group.add_argument("--y", help="the column of y or latitude")
    group.add_argument("--crs", help="of the coordinates, such as 4326")
    group.add_argument("--layer", help="the sheet or layer")
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--delimiter", help="such as ';'")
    group.add_argument("--header", type=int, metavar="ROW", help="of the names, counted from 0")
    group.add_argument("--skip", type=int, metavar="LINES", help="at the top of the file")
    group.add_argument("--decimal", help="'.' or ','")
    group.add_argument(
        "--missing", action="append", default=[], metavar="CODE", help="as in --missing=-9999"
    )
