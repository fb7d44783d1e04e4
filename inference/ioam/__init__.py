"""Link delays from IOAM timestamps (RFC 9197), which switches write into SRv6 probes."""
