"""Running programs: devices, sharding, blocks of bounded memory, compilation and precision."""
