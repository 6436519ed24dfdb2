"""The clinic's made-up staff, patients and records."""

from itertools import count
from random import Random
from typing import Any, NamedTuple

Json = dict[str, Any]
BSN = "http://fhir.nl/fhir/NamingSystem/bsn"


class Staff(NamedTuple):
    name: str
    role: str
    code: str | None  # of the role, in SNOMED CT
    department: str
    may_see: tuple[str, ...] | None = None  # these types only


STAFF = {
    "jansen": Staff("Dr. Eva Jansen", "Physician", "309343006", "Cardiology"),
    "haddad": Staff("Dr. Karim Haddad", "Physician", "309343006", "Emergency Department"),
    "lindqvist": Staff("Dr. Maja Lindqvist", "Physician", "309343006", "Internal Medicine"),
    "okafor": Staff("Sam Okafor", "Registered nurse", "224535009", "Cardiology"),
    "bakker": Staff("Noor Bakker", "Registered nurse", "224535009", "Internal Medicine"),
    "chen": Staff("Wei Chen", "Pharmacist", "46255001", "Pharmacy", ("MedicationRequest",)),
    "rossi": Staff("Lucia Rossi", "Researcher", None, "Research Office", ("Condition",)),
    "devries": Staff("Kim de Vries", "Receptionist", "159561009", "Front Desk", ("Patient",)),
}


def patient(patient_id: str, bsn: str) -> Json:
    return {
        "resourceType": "Patient",
        "id": patient_id,
        "identifier": [{"system": BSN, "value": bsn}],
    }


def entry(resource_type: str, patient_id: str) -> Json:
    """Only as much of a resource as says whose it is."""
    return {"resourceType": resource_type, "subject": {"reference": f"Patient/{patient_id}"}}


def two_patients() -> list[Json]:
    return [
        patient("anna", "999911120"),
        patient("ben", "999911132"),
        entry("Observation", "anna") | {"id": "1"},
        entry("Observation", "ben") | {"id": "2"},
    ]


def many_patients(random: Random) -> list[Json]:
    resources, numbers = two_patients()[:2], count(1)
    resources += [patient(str(10_400 + 37 * n), str(999_920_000 + 113 * n)) for n in range(38)]
    most = {"Observation": 9, "Condition": 3, "MedicationRequest": 4, "DocumentReference": 3}
    return resources + [
        entry(resource_type, owner["id"]) | {"id": str(next(numbers))}
        for owner in resources
        for resource_type in most
        for _ in range(random.randint(1, most[resource_type]))
    ]
