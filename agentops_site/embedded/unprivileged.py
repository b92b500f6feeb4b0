"""`python unprivileged.py DATA_FOLDER COMMAND...`: run PostgreSQL, which refuses root, as nobody.

The data and the binaries may lie under a folder that only root can enter, such as /root.
Opening that folder to everyone is not ours to do, so the server keeps one of root's Linux
capabilities, file access. Only root can reach its socket.
"""

import ctypes
import os
import pwd
import sys

PR_SET_SECUREBITS = 28
SECBIT_NO_SETUID_FIXUP = 1 << 2
PR_CAP_AMBIENT = 47
PR_CAP_AMBIENT_RAISE = 2
CAP_DAC_OVERRIDE = 1
CAPABILITY_VERSION_3 = 0x20080522


def become_nobody(data_folder: str) -> None:
    nobody = pwd.getpwnam("nobody")
    if os.stat(data_folder).st_uid != nobody.pw_uid:
        for folder, _, files in os.walk(data_folder):
            for name in (".", *files):
                os.lchown(os.path.join(folder, name), nobody.pw_uid, nobody.pw_gid)

    libc = ctypes.CDLL(None, use_errno=True)
    _check(libc.prctl(PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP, 0, 0, 0))
    os.setgroups([])
    os.setgid(nobody.pw_gid)
    os.setuid(nobody.pw_uid)
    header = (ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0)
    effective_permitted_inheritable = (ctypes.c_uint32 * 6)(*[1 << CAP_DAC_OVERRIDE] * 3)
    _check(libc.capset(header, effective_permitted_inheritable))
    _check(libc.prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, CAP_DAC_OVERRIDE, 0, 0))


def _check(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


if __name__ == "__main__":
    try:
        become_nobody(sys.argv[1])
    except (OSError, KeyError, AttributeError) as error:
        sys.exit(
            f"PostgreSQL does not run as root, and switching to the user nobody failed ({error}). "
            "Run as an ordinary user, or set DATABASE_URL."
        )
    os.execv(sys.argv[2], sys.argv[2:])
