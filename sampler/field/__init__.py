"""Statistical estimates between the devices and through their gaps. Nothing here is covered by the tolerance."""
