"""Code systems, and the codes that several profiles use. Displays are the definitions' own."""

from typing import Any

Json = dict[str, Any]

DCM = "http://dicom.nema.org/resources/ontology/DCM"
TERMINOLOGY = "http://terminology.hl7.org/CodeSystem/"
INTERACTION = "http://hl7.org/fhir/restful-interaction"
RESOURCE_TYPE = "http://hl7.org/fhir/resource-types"
PARTICIPATION = TERMINOLOGY + "v3-ParticipationType"
ACT_REASON = TERMINOLOGY + "v3-ActReason"
ENTITY_TYPE = TERMINOLOGY + "audit-entity-type"
OBJECT_ROLE = TERMINOLOGY + "object-role"
TAG = "urn:fhir-audit:tag"
OPERATION = "urn:fhir-audit:operation"

# (system, code, display). Events get a fresh dict of each, so a sink may change what it is given.
Code = tuple[str, str, str]

REST = (TERMINOLOGY + "audit-event-type", "rest", "RESTful Operation")
AUDIT_LOG_USED = (DCM, "110101", "Audit Log Used")
SECURITY_ALERT = (DCM, "110113", "Security Alert")
RECORDING_STOPPED = (DCM, "110133", "Audit Recording Stopped")

APPLICATION = (DCM, "110150", "Application")
DESTINATION = (DCM, "110152", "Destination Role ID")
SOURCE = (DCM, "110153", "Source Role ID")
CUSTODIAN = (TERMINOLOGY + "provenance-participant-type", "custodian", "Custodian")
RECIPIENT = (PARTICIPATION, "IRCP", "information recipient")
AUTHOR = (PARTICIPATION, "AUT", "author (originator)")
PROVIDER = (TERMINOLOGY + "v3-RoleClass", "PROV", "healthcare provider")
APPLICATION_SERVER = (TERMINOLOGY + "security-source-type", "4", "Application Server")

PERSON = (ENTITY_TYPE, "1", "Person")
SYSTEM_OBJECT = (ENTITY_TYPE, "2", "System Object")
OPERATION_OUTCOME = (RESOURCE_TYPE, "OperationOutcome", "OperationOutcome")
PATIENT = (OBJECT_ROLE, "1", "Patient")
DOMAIN_RESOURCE = (OBJECT_ROLE, "4", "Domain Resource")
JOB = (OBJECT_ROLE, "20", "Job")
QUERY = (OBJECT_ROLE, "24", "Query")

# The PurposeOfUse codes of v3-ActReason: those that STU3 has, and those that R4 added.
_STU3_PURPOSES = (
    "CAREMGT CLINTRCH CLINTRL CLMATTCH COVAUTH COVERAGE DISASTER DONAT ELIGDTRM ELIGVER ENROLLM"
    " ETREAT FAMRQT FRAUD GOV HACCRED HCOMPL HDECD HDIRECT HLEGAL HMARKT HOPERAT HOUTCOMS HPAYMT"
    " HPRGRP HQUALIMP HRESCH HSYSADMIN MEMADMIN PATADMIN PATRQT PATSFTY PERFMSR POPHLTH PUBHLTH"
    " PWATRNY RECORDMGT REMITADV SUPNWK THREAT TRAIN TREAT"
)
_R4_PURPOSES = (
    "BIORCH BTG CLINTRCHNPC CLINTRCHPC COC DSRCH ERTREAT HDM HTEST LABELING METAMGT MILCDM"
    " MILDCRG POARCH PRECLINTRCH SYSDEV TRANSRCH"
)
STU3_PURPOSES = frozenset(_STU3_PURPOSES.split())
PURPOSES = STU3_PURPOSES | frozenset(_R4_PURPOSES.split())


def coding(code: Code) -> Json:
    return {"system": code[0], "code": code[1], "display": code[2]}


def concept(code: Code) -> Json:
    return {"coding": [{"system": code[0], "code": code[1], "display": code[2]}]}
