"""What the raw logs of drones, boats and ground surveys need before they are samples."""
