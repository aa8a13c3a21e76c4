"""python -m jaxmag."""

from jaxmag.cli.main import main

main()
