"""The Sun, planets, Moon and massive asteroids, as the integrator sees them."""
