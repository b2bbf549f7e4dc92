"""Fill the clouds in a (time, lat, lon) cube, leave the land alone, and list how sure each image is."""

import argparse
import inspect
import json
import sys

import pandas as pd
import xarray as xr
from again import complete_or_exit, in_script_words

import kpdask

OBSERVED, MASKED = 0, 3


def image_table(result: xr.Dataset, name: str) -> pd.DataFrame:
    flags, space = result[f"{name}_flag"], result[name].dims[1:]
    cloud = (flags != OBSERVED) & (flags != MASKED)
    columns = {
        "cloud_share": cloud.sum(space) / (flags != MASKED).sum(space),
        "mean": result[name].mean(space),
        "std_under_cloud": result[f"{name}_std"].where(cloud).mean(space),
    }
    return xr.Dataset(columns).reset_coords(drop=True).compute().to_dataframe()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input")
    parser.add_argument("output")
    parser.add_argument("--var", help="the variable, if the input has several")
    parser.add_argument("--mask", help="a variable or file: 1 at sea, 0 on land (default: sea if ever seen)")
    parser.add_argument("--options", type=json.loads, default={}, help="keywords of kpdask.complete, as JSON")
    arguments = parser.parse_args()

    options = {"var": arguments.var, "mask": arguments.mask} | arguments.options
    reading = {key: options[key] for key in inspect.signature(kpdask.open_array).parameters if key in options}
    try:
        cube = kpdask.open_array(arguments.input, **reading)
        if cube.ndim != 3:
            parser.error(f"The input must be (time, lat, lon), and its dimensions are {cube.dims}.")
        # Land and cloud often share one fill value. Without a mask, the land would be filled too.
        sea = options["mask"] or cube.notnull().any(cube.dims[:1]).compute()
    except kpdask.KpdaskError as error:
        sys.exit(f"Error: {in_script_words(error)}")
    result = complete_or_exit(arguments.input, arguments.output, **(options | {"mask": sea, "std": True}))
    print(image_table(result, str(cube.name)).to_string(float_format="{:.3f}".format))
    print(result.attrs["kpdask_verdict"])


if __name__ == "__main__":
    main()
