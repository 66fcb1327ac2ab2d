"""The one validator: raw cells from any source become readings or rejects."""
