"""The methods that the default one is compared with."""
