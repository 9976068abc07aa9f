"""The charts of the report and of `plot`: what each shows, and how it is drawn as SVG."""
