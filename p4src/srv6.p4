// Srv6Parser, Srv6Steering and IoamStamping, for a v1model program that uses ELDM's header types.
// A program with header types of its own includes eldm_srv6.p4 instead.

#ifndef ELDM_SRV6_P4
#define ELDM_SRV6_P4

#include "core/srv6.p4"
#include "srv6_headers.p4"

@noWarn("unused") typedef eldm_srv6_outcome_t  srv6_outcome_t;
@noWarn("unused") typedef eldm_srv6_metadata_t srv6_metadata_t;

@noWarn("unused") const bit<32> PORT_TABLE_SIZE = ELDM_PORT_TABLE_SIZE;
@noWarn("unused") const bit<32> SID_TABLE_SIZE  = ELDM_SID_TABLE_SIZE;

#endif
