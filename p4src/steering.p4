// The control ProbeSteering, for a v1model program that uses ELDM's header types. A program with
// header types of its own includes eldm_tos.p4 instead.

#ifndef ELDM_STEERING_P4
#define ELDM_STEERING_P4

#include "core/tos.p4"
#include "headers.p4"

@noWarn("unused") const bit<8> REPLY_TTL = ELDM_REPLY_TTL;

#endif
