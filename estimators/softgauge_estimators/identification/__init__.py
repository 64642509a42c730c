"""Low-order process models from recorded or live data, and the controller settings that follow from them."""
