"""From recipes and headers to a plan, without reading any pixels."""
