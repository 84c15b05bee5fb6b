import board

board.front_end.stop()  # before the slow imports: some chips keep bleeding through a reset of the MCU

from evencell_app.supervisor import run  # noqa: E402

run(board)
