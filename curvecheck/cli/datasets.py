"""`curvecheck datasets`: find and erase the tables that a key holds on a service."""

from typing import Annotated

import typer

from shared_core.base.errors import listed, printable


def datasets(
    url: Annotated[
        str | None, typer.Option(help="The service, with the key in CURVECHECK_API_KEY.")
    ] = None,
    delete: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Erase this one first. Repeatable.")
    ] = None,
) -> None:
    """List your data sets on a service, newest first.

    The service is at --url, or else CURVECHECK_URL, or else http://127.0.0.1:8000.
    """
    from curvecheck.cli.remote import Remote

    with Remote(url) as remote:
        for dataset_id in delete or ():
            remote.delete_dataset(dataset_id)
        for each in remote.datasets():
            names = printable(listed((column["name"] for column in each["columns"]), 6))
            print(f"{each['id']}  expires {each['expires_at']}  {each['rows']:,} rows of {names}")
