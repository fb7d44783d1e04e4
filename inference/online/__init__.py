"""What only the live detector needs: windows, change points, hysteresis and adaptive probing."""
