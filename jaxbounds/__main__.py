"""`python -m jaxbounds`."""

from jaxbounds.cli import main

main()
