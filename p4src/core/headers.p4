// The headers that probe steering reads and rewrites. Types and constants in this folder begin with
// "eldm_", so that they cannot clash with those of the program that includes them.

#ifndef ELDM_CORE_HEADERS_P4
#define ELDM_CORE_HEADERS_P4

typedef bit<9>  eldm_port_t;
typedef bit<48> eldm_mac_t;
typedef bit<32> eldm_ipv4_address_t;

@noWarn("unused") const bit<16> ELDM_ETHERTYPE_IPV4 = 0x0800;
@noWarn("unused") const bit<16> ELDM_ETHERTYPE_LLDP = 0x88cc;
@noWarn("unused") const bit<8>  ELDM_PROTOCOL_ICMP  = 1;
@noWarn("unused") const bit<8>  ELDM_ICMP_ECHO_REPLY   = 0;
@noWarn("unused") const bit<8>  ELDM_ICMP_ECHO_REQUEST = 8;

header eldm_ethernet_t {
    eldm_mac_t destination;
    eldm_mac_t source;
    bit<16>    ether_type;
}

header eldm_ipv4_t {
    bit<4>              version;
    bit<4>              ihl;
    bit<8>              tos;
    bit<16>             total_length;
    bit<16>             identification;
    bit<2>              flags;
    bit<1>              more_fragments;
    bit<13>             fragment_offset;
    bit<8>              ttl;
    bit<8>              protocol;
    bit<16>             checksum;
    eldm_ipv4_address_t source;
    eldm_ipv4_address_t destination;
}

// The echo's identifier and sequence number stay in the payload, untouched.
header eldm_icmp_t {
    bit<8>  type;
    bit<8>  code;
    bit<16> checksum;
}

#endif
