"""The calls that the firmware's side may make on the virtual MCU (sim/mcu.py), in their order on the pipe."""

CALLS = (
    "sleep_us",
    "poll",
    "serial_read",
    "serial_write",
    "pin_drive",
    "pin_read",
    "pwm",
    "adc",
    "i2c_init",
    "i2c",
    "spi_init",
    "spi",
    "watchdog",
    "write_register",
    "reset",
    "reset_cause",
)
