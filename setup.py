"""The build's entry point; the metadata is in setup.cfg."""

from setuptools import setup

setup()
