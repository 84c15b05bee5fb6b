"""Cuts the power at every flash operation of a save on real littlefs, and prints what loads afterwards."""

import json
import os

import vfs

from evencell_app import storage

BLOCK, BLOCKS = 4096, 24


class Flash:
    """NOR flash. The operation in which the power goes is half done, and none after it happens at all."""

    def __init__(self, image):
        self.data = bytearray(image)
        self.operations_left = 1 << 20
        self.erases = 0

    def _share(self, size):
        self.operations_left -= 1
        return size if self.operations_left >= 0 else size // 2 if self.operations_left == -1 else 0

    def readblocks(self, block, into, offset=0):
        start = block * BLOCK + offset
        into[:] = self.data[start : start + len(into)]

    def writeblocks(self, block, data, offset=0):
        start = block * BLOCK + offset
        for index in range(self._share(len(data))):
            self.data[start + index] &= data[index]
        return -5 if self.operations_left < 0 else 0

    def ioctl(self, operation, block):
        if operation == 6:
            size = self._share(BLOCK)
            self.data[block * BLOCK : block * BLOCK + size] = b"\xff" * size
            self.erases += 1
            return -5 if self.operations_left < 0 else 0
        return {4: BLOCKS, 5: BLOCK}.get(operation, 0)


def boot(image):
    flash = Flash(image)
    vfs.umount("/")
    vfs.mount(vfs.VfsLfs2(flash, progsize=256), "/")
    os.chdir("/")
    return flash


def record(generation, size):
    return {"generation": generation, "filler": [generation] * size}


def what_loads(old, new):
    try:
        found = storage.load("state")
    except storage.StorageError as error:
        return str(error)
    return "old" if found == old else "new" if found == new else "other"


def cut_everywhere(image, old, new):
    outcomes = []
    while True:
        flash = boot(image)
        flash.operations_left = len(outcomes)
        try:
            storage.save("state", new)
        except storage.StorageError:
            pass
        finished = flash.operations_left >= 0
        boot(flash.data)
        outcomes.append(what_loads(old, new))
        if finished:
            return outcomes, flash.data


def on_a_full_disk(image, old, new):
    boot(image)
    try:
        with open("hog", "wb") as file:
            while True:
                file.write(bytes(BLOCK))
                file.flush()
    except OSError:
        pass
    try:
        storage.save("state", new)
    except storage.StorageError as error:
        return [str(error), what_loads(old, new)]
    return ["saved", what_loads(old, new)]


def erases_per_save(image, size):
    flash = boot(image)
    for generation in range(100):
        storage.save("state", record(generation, size))
    return flash.erases / 100


blank = Flash(b"\xff" * BLOCK * BLOCKS)
vfs.VfsLfs2.mkfs(blank, progsize=256)
image, old, saves = blank.data, None, []
for generation, size in enumerate((5, 5, 500, 2000, 500, 5, 500)):  # inline files, one block and several
    new = record(generation, size)
    outcomes, image = cut_everywhere(image, old, new)
    saves.append(outcomes)
    old = new
full_disk = on_a_full_disk(image, old, record(99, 2000))
print(json.dumps({"saves": saves, "full_disk": full_disk, "erases_per_save": erases_per_save(image, 1000)}))
