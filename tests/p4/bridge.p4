// Somebody else's program, with ELDM's steering added as docs/own-program.md describes: an
// Ethernet bridge with small tables and no packet I/O. It uses constructs that eldm.p4 does not.

#include <core.p4>
#include <v1model.p4>

#define PROBE_TABLE_SIZE 8
#include "steering.p4"

struct headers_t {
    ethernet_t ethernet;
    ipv4_t     ipv4;
    icmp_t     icmp;
}

struct metadata_t {
    bool reflected;
}

parser MyParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                inout standard_metadata_t standard_metadata) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            ETHERTYPE_IPV4 &&& 0xff00: ipv4;
            default: accept;
        }
    }
    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.protocol) {
            PROTOCOL_ICMP: icmp;
        }
    }
    state icmp {
        packet.extract(hdr.icmp);
        transition accept;
    }
}

control Nothing(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

control MyIngress(inout headers_t hdr, inout metadata_t meta,
                  inout standard_metadata_t standard_metadata) {
    ProbeSteering() steering;

    action to(port_t port) {
        standard_metadata.egress_spec = port;
    }

    table stations {
        key = { hdr.ethernet.destination : exact @name("mac"); }
        actions = { to; }
        default_action = to(3);
        size = 4;
    }

    apply {
        bool steered = false;
        if (hdr.icmp.isValid() && hdr.ipv4.ttl > 1) {
            steering.apply(hdr.ethernet, hdr.ipv4, hdr.icmp, standard_metadata,
                           steered, meta.reflected);
        }
        if (steered) {
            exit;
        }
        if (stations.apply().hit) {
            hdr.ethernet.source = (hdr.ethernet.source << 4) ^ ~hdr.ethernet.destination;
        } else {
            hdr.ethernet.source[15:0] = (bit<16>) standard_metadata.packet_length * 3
                                        + (bit<16>) standard_metadata.ingress_port;
        }
    }
}

control MyEgress(inout headers_t hdr, inout metadata_t meta,
                 inout standard_metadata_t standard_metadata) {
    apply {
        if (standard_metadata.parser_error == error.NoMatch) {
            hdr.ipv4.setInvalid();
        } else if (hdr.ethernet.ether_type == ETHERTYPE_LLDP) {
            mark_to_drop(standard_metadata);
        }
    }
}

control UpdateChecksums(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.ipv4.isValid(),
                        { hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.tos, hdr.ipv4.total_length,
                          hdr.ipv4.identification, hdr.ipv4.flags, hdr.ipv4.more_fragments,
                          hdr.ipv4.fragment_offset, hdr.ipv4.ttl, hdr.ipv4.protocol,
                          hdr.ipv4.source, hdr.ipv4.destination },
                        hdr.ipv4.checksum, HashAlgorithm.csum16);
        update_checksum_with_payload(meta.reflected, { hdr.icmp.type, hdr.icmp.code },
                                     hdr.icmp.checksum, HashAlgorithm.csum16);
    }
}

control MyDeparser(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr); }
}

V1Switch(MyParser(), Nothing(), MyIngress(), MyEgress(), UpdateChecksums(), MyDeparser()) main;
