"""The declarative adapter: any driver's messages, described in the config, without code."""
