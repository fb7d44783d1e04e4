// The headers that probe steering reads and rewrites.

#ifndef ELDM_HEADERS_P4
#define ELDM_HEADERS_P4

typedef bit<9>  port_t;
typedef bit<48> mac_t;
typedef bit<32> ipv4_address_t;

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<16> ETHERTYPE_LLDP = 0x88cc;
const bit<8>  PROTOCOL_ICMP  = 1;
const bit<8>  ICMP_ECHO_REPLY   = 0;
const bit<8>  ICMP_ECHO_REQUEST = 8;

header ethernet_t {
    mac_t   destination;
    mac_t   source;
    bit<16> ether_type;
}

header ipv4_t {
    bit<4>         version;
    bit<4>         ihl;
    bit<8>         tos;
    bit<16>        total_length;
    bit<16>        identification;
    bit<2>         flags;
    bit<1>         more_fragments;
    bit<13>        fragment_offset;
    bit<8>         ttl;
    bit<8>         protocol;
    bit<16>        checksum;
    ipv4_address_t source;
    ipv4_address_t destination;
}

// The echo's identifier and sequence number stay in the payload, untouched.
header icmp_t {
    bit<8>  type;
    bit<8>  code;
    bit<16> checksum;
}

#endif
