# Freezes evencell into a MicroPython image; see docs/flashing.md. main.py and board.py stay in the file system.
# ruff: noqa: F821

package("evencell", base_path="lib")
package("evencell_bfe", base_path="lib")
package("evencell_app", base_path="firmware")
