// ELDM's Ethernet, IPv4 and ICMP headers under short names, for a program that has none of its own.

#ifndef ELDM_HEADERS_P4
#define ELDM_HEADERS_P4

#include "core/headers.p4"

@noWarn("unused") typedef eldm_port_t         port_t;
@noWarn("unused") typedef eldm_mac_t          mac_t;
@noWarn("unused") typedef eldm_ipv4_address_t ipv4_address_t;
@noWarn("unused") typedef eldm_ethernet_t     ethernet_t;
@noWarn("unused") typedef eldm_ipv4_t         ipv4_t;
@noWarn("unused") typedef eldm_icmp_t         icmp_t;

@noWarn("unused") const bit<16> ETHERTYPE_IPV4    = ELDM_ETHERTYPE_IPV4;
@noWarn("unused") const bit<16> ETHERTYPE_LLDP    = ELDM_ETHERTYPE_LLDP;
@noWarn("unused") const bit<8>  PROTOCOL_ICMP     = ELDM_PROTOCOL_ICMP;
@noWarn("unused") const bit<8>  ICMP_ECHO_REPLY   = ELDM_ICMP_ECHO_REPLY;
@noWarn("unused") const bit<8>  ICMP_ECHO_REQUEST = ELDM_ICMP_ECHO_REQUEST;

#endif
