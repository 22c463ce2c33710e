"""The command that compiles ahead."""

from __future__ import annotations

import click

from dlong.cli.options import command


@command()
def warm() -> None:
    """Compile every kernel for this machine now, so that no fit waits for that.

    Run it once after installing or upgrading, or while building an image.
    """
    from dask.system import CPU_COUNT

    from dlong.jit import ahead, cache

    kernels = ahead.all_kernels()
    if cache.is_writable():
        with ahead.compiling_ahead(kernels, CPU_COUNT):
            for wait in (False, True):
                for kernel in kernels:
                    kernel.prepare(wait)
    if not all(cache.has(kernel.name) for kernel in kernels):
        raise click.ClickException(
            f"The kernels cannot be kept in {cache.folder() or 'the cache'}. Set NUMBA_CACHE_DIR to a writable folder "
            "with 10 MB to spare."
        )
    click.echo(f"All {len(kernels)} kernels are in {cache.folder()}")
