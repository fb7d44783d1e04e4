// ELDM's switch: probes steered by ToS or by SRv6, ordinary IPv4 forwarding, and LLDP to and from
// the controller.

#include <core.p4>
#include <v1model.p4>

#include "headers.p4"
#include "srv6.p4"
#include "steering.p4"

const port_t  CPU_PORT = 510;  // start BMv2 with --cpu-port 510
const bit<32> ROUTE_TABLE_SIZE = 4096;
const bit<4>  IHL_NO_OPTIONS = 5;

@controller_header("packet_in")
header packet_in_t {
    port_t ingress_port;
    bit<7> padding;
}

@controller_header("packet_out")
header packet_out_t {
    port_t egress_port;
    bit<7> padding;
}

struct headers_t {
    packet_in_t    packet_in;
    packet_out_t   packet_out;
    ethernet_t     ethernet;
    ipv4_t         ipv4;
    icmp_t         icmp;
    ipv6_t         ipv6;
    srv6_headers_t srv6;
}

struct metadata_t {
    bool            reflected;
    srv6_metadata_t srv6;
}

#define IPV4_CHECKSUM_FIELDS {                                                              \
    hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.tos, hdr.ipv4.total_length,                    \
    hdr.ipv4.identification, hdr.ipv4.flags, hdr.ipv4.more_fragments,                       \
    hdr.ipv4.fragment_offset, hdr.ipv4.ttl, hdr.ipv4.protocol, hdr.ipv4.source,             \
    hdr.ipv4.destination }

parser EldmParser(packet_in packet,
                  out headers_t hdr,
                  inout metadata_t meta,
                  inout standard_metadata_t standard_metadata) {

    Srv6Parser() extensions;

    state start {
        transition select(standard_metadata.ingress_port) {
            CPU_PORT: from_controller;
            default: ethernet;
        }
    }

    state from_controller {
        packet.extract(hdr.packet_out);
        transition accept;
    }

    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV4: ipv4;
            ETHERTYPE_IPV6: ipv6;
            default: accept;
        }
    }

    // The ICMP checksum covers a whole datagram, so a fragment is never a probe.
    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.protocol, hdr.ipv4.more_fragments, hdr.ipv4.fragment_offset) {
            (PROTOCOL_ICMP, 0, 0): icmp;
            default: accept;
        }
    }

    state icmp {
        packet.extract(hdr.icmp);
        transition accept;
    }

    state ipv6 {
        packet.extract(hdr.ipv6);
        extensions.apply(packet, hdr.ipv6, hdr.srv6, meta.srv6);
        transition accept;
    }
}

control VerifyChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {
        verify_checksum(hdr.ipv4.isValid(), IPV4_CHECKSUM_FIELDS, hdr.ipv4.checksum,
                        HashAlgorithm.csum16);
    }
}

control EldmIngress(inout headers_t hdr,
                    inout metadata_t meta,
                    inout standard_metadata_t standard_metadata) {

    ProbeSteering() steering;
    Srv6Steering() srv6;
    direct_counter(CounterType.packets_and_bytes) route_counter;

    action drop() {
        mark_to_drop(standard_metadata);
    }

    action route(port_t port, mac_t mac) {
        standard_metadata.egress_spec = port;
        hdr.ethernet.destination = mac;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
    }

    // Real traffic shares the links with the probes, and so shares their queues.
    table routes {
        key = {
            hdr.ipv4.destination : lpm @name("destination");
        }
        actions = {
            route;
            drop;
        }
        const default_action = drop;
        counters = route_counter;
        size = ROUTE_TABLE_SIZE;
    }

    apply {
        if (hdr.packet_out.isValid()) {
            standard_metadata.egress_spec = hdr.packet_out.egress_port;
            hdr.packet_out.setInvalid();
        } else if (standard_metadata.parser_error != error.NoError) {
            drop();
        } else if (hdr.ethernet.ether_type == ETHERTYPE_LLDP) {
            standard_metadata.egress_spec = CPU_PORT;
        } else if (hdr.ipv6.isValid()) {
            drop();  // unless it is for a SID, since there are no IPv6 routes
            srv6.apply(hdr.ethernet, hdr.ipv6, hdr.srv6, meta.srv6, standard_metadata);
        } else if (!hdr.ipv4.isValid() || hdr.ipv4.ihl != IHL_NO_OPTIONS
                   || standard_metadata.checksum_error == 1 || hdr.ipv4.ttl <= 1) {
            drop();
        } else {
            bool steered = false;
            if (hdr.icmp.isValid()) {
                steering.apply(hdr.ethernet, hdr.ipv4, hdr.icmp, standard_metadata,
                               steered, meta.reflected);
            }
            if (!steered) {
                routes.apply();
            }
        }
    }
}

control EldmEgress(inout headers_t hdr,
                   inout metadata_t meta,
                   inout standard_metadata_t standard_metadata) {

    IoamStamping() stamping;

    apply {
        stamping.apply(hdr.ipv6, hdr.srv6, meta.srv6, standard_metadata);
        if (standard_metadata.egress_port == CPU_PORT) {
            hdr.packet_in.setValid();
            hdr.packet_in.ingress_port = standard_metadata.ingress_port;
            hdr.packet_in.padding = 0;
        }
    }
}

control UpdateChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.ipv4.isValid(), IPV4_CHECKSUM_FIELDS, hdr.ipv4.checksum,
                        HashAlgorithm.csum16);
        update_checksum_with_payload(meta.reflected, { hdr.icmp.type, hdr.icmp.code },
                                     hdr.icmp.checksum, HashAlgorithm.csum16);
    }
}

control EldmDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(EldmParser(), VerifyChecksums(), EldmIngress(), EldmEgress(),
         UpdateChecksums(), EldmDeparser()) main;
