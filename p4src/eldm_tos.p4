// Probe steering by ToS, for a v1model program with header types of its own. The program passes
// its fields, under whatever names they have. docs/own-program.md has the steps.

#ifndef ELDM_TOS_P4
#define ELDM_TOS_P4

#include "core/tos.p4"

// Apply after extracting IPv4. It leaves a packet with IPv4 options alone, since no probe has any.
// A program that parses ICMP itself does not need this.
parser EldmIcmpParser(packet_in packet, in bit<4> ihl, in bit<8> protocol, out eldm_icmp_t icmp) {
    const bit<4> NO_OPTIONS = 5;

    state start {
        transition select(ihl, protocol) {
            (NO_OPTIONS, ELDM_PROTOCOL_ICMP): parse_icmp;
            default: accept;
        }
    }

    state parse_icmp {
        packet.extract(icmp);
        transition accept;
    }
}

// Apply in ingress to ICMP, before the program's own forwarding. If `steered` comes back true, the
// packet is a probe and has its egress port, and the rest of ingress must leave it alone. This
// corrects the ICMP checksum. The program must update the IPv4 checksum, as it does for the TTL.
control EldmTosSteering(inout bit<48> destination_mac,
                        inout bit<48> source_mac,
                        inout bit<32> destination_ip,
                        inout bit<32> source_ip,
                        in bit<8> tos,
                        inout bit<8> ttl,
                        inout bit<8> icmp_type,
                        inout bit<16> icmp_checksum,
                        inout standard_metadata_t standard_metadata,
                        out bool steered) {

    ProbeSteering() steering;

    apply {
        // The fields that steering does not use are 0.
        eldm_ethernet_t ethernet = { destination_mac, source_mac, 0 };
        eldm_ipv4_t ipv4 = { 0, 0, tos, 0, 0, 0, 0, 0, ttl, 0, 0, source_ip, destination_ip };
        eldm_icmp_t icmp = { icmp_type, 0, 0 };

        bool reflected = false;
        steered = false;
        if (ttl > 1) {
            steering.apply(ethernet, ipv4, icmp, standard_metadata, steered, reflected);
        }
        if (steered) {
            destination_mac = ethernet.destination;
            source_mac = ethernet.source;
            destination_ip = ipv4.destination;
            source_ip = ipv4.source;
            ttl = ipv4.ttl;

            // The type is the high byte of a word, and can only fall. So the checksum rises by as
            // much, with an end-around carry (RFC 1071).
            bit<32> sum = (bit<32>)icmp_checksum + ((bit<32>)(icmp_type - icmp.type) << 8);
            icmp_checksum = (bit<16>)sum + (bit<16>)(sum >> 16);
            icmp_type = icmp.type;
        }
    }
}

#endif
