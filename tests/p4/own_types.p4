// Somebody else's IPv4 router, with both kinds of steering added as docs/own-program.md describes.
// Its types have the same names as ELDM's short ones and other fields, it splits the ToS byte, it
// rewrites the source MAC address in egress, and it has neither a `routes` table nor packet I/O.

#include <core.p4>
#include <v1model.p4>

#include "eldm_srv6.p4"
#include "eldm_tos.p4"

typedef bit<9> port_t;
const bit<16> ETHERTYPE_IPV4 = 0x0800;

header ethernet_t {
    bit<48> dst;
    bit<48> src;
    bit<16> kind;
}

header ipv4_t {
    bit<8>  version_ihl;
    bit<6>  dscp;
    bit<2>  ecn;
    bit<16> size;
    bit<32> fragmentation;
    bit<8>  ttl;
    bit<8>  proto;
    bit<16> sum;
    bit<32> src;
    bit<32> dst;
}

struct headers_t {
    ethernet_t          eth;
    ipv4_t              ip;
    eldm_icmp_t         icmp;
    eldm_ipv6_t         ipv6;
    eldm_srv6_headers_t srv6;
}

struct metadata_t {
    bit<12>              next_hop;
    eldm_srv6_metadata_t srv6;
}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t standard_metadata) {
    state start {
        packet.extract(hdr.eth);
        transition select(hdr.eth.kind) {
            ETHERTYPE_IPV4: ipv4;
            ELDM_ETHERTYPE_IPV6: parse_ipv6;
            default: accept;
        }
    }
    state ipv4 {
        packet.extract(hdr.ip);
        EldmIcmpParser.apply(packet, hdr.ip.version_ihl[3:0], hdr.ip.proto, hdr.icmp);
        transition accept;
    }
    state parse_ipv6 {
        packet.extract(hdr.ipv6);
        EldmSrv6Parser.apply(packet, hdr.ipv6.next_header, hdr.srv6, meta.srv6);
        transition accept;
    }
}

control Verify(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

control Forwarding(inout headers_t hdr, inout metadata_t meta,
                   inout standard_metadata_t standard_metadata) {
    action discard() {
        mark_to_drop(standard_metadata);
    }

    action choose(bit<12> next_hop) {
        meta.next_hop = next_hop;
    }

    action send(port_t port, bit<48> mac) {
        standard_metadata.egress_spec = port;
        hdr.eth.dst = mac;
        hdr.ip.ttl = hdr.ip.ttl - 1;
    }

    table prefixes {
        key = { hdr.ip.dst : lpm; }
        actions = { choose; discard; NoAction; }
    }

    table next_hops {
        key = { meta.next_hop : exact; }
        actions = { send; discard; }
        default_action = discard;
    }

    apply {
        if (hdr.icmp.isValid()) {
            bool steered;
            EldmTosSteering.apply(hdr.eth.dst, hdr.eth.src, hdr.ip.dst, hdr.ip.src,
                                  hdr.ip.dscp ++ hdr.ip.ecn, hdr.ip.ttl, hdr.icmp.type,
                                  hdr.icmp.checksum, standard_metadata, steered);
            if (steered) {
                return;
            }
        }
        if (hdr.ipv6.isValid()) {
            discard();
            EldmSrv6Steering.apply(hdr.eth.dst, hdr.eth.src, hdr.ipv6.destination,
                                   hdr.ipv6.hop_limit, hdr.srv6, meta.srv6, standard_metadata);
        } else if (hdr.ip.isValid() && hdr.ip.ttl > 1) {
            prefixes.apply();
            next_hops.apply();
        } else {
            discard();
        }
    }
}

control Rewriting(inout headers_t hdr, inout metadata_t meta,
                  inout standard_metadata_t standard_metadata) {
    apply {
        hdr.eth.src = 0x0600_0000_0000 + (bit<48>)standard_metadata.egress_port;
        EldmIoamStamping.apply(hdr.ipv6.hop_limit, hdr.srv6, meta.srv6, standard_metadata);
    }
}

control Update(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.ip.isValid(),
                        { hdr.ip.version_ihl, hdr.ip.dscp, hdr.ip.ecn, hdr.ip.size,
                          hdr.ip.fragmentation, hdr.ip.ttl, hdr.ip.proto, hdr.ip.src, hdr.ip.dst },
                        hdr.ip.sum, HashAlgorithm.csum16);
    }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr.eth);
        packet.emit(hdr.ip);
        packet.emit(hdr.icmp);
        packet.emit(hdr.ipv6);
        packet.emit(hdr.srv6);
    }
}

V1Switch(Parse(), Verify(), Forwarding(), Rewriting(), Update(), Deparse()) main;
