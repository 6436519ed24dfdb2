"""The agents of an R4 or R5 event, as BALP arranges them."""

from ..access import Access
from ..record import Identity, User
from . import codes, elements, values
from .codes import Code, Json, concept
from .values import text

_OAUTH_USER = (
    "https://profiles.ihe.net/ITI/BALP/CodeSystem/UserAgentTypes",
    "UserOauthAgent",
    "User OAuth Agent participant",
)
# action: the types of the client, the server and the user
_TYPES = {
    "E": (codes.SOURCE, codes.DESTINATION, codes.RECIPIENT),
    "R": (codes.DESTINATION, codes.SOURCE, codes.RECIPIENT),
    "C": (codes.SOURCE, codes.DESTINATION, codes.AUTHOR),
    "U": (codes.SOURCE, codes.DESTINATION, codes.AUTHOR),
    "D": (codes.APPLICATION, codes.CUSTODIAN, codes.AUTHOR),
}


def agents(access: Access, version: str = "R4", user_type: Code | None = None) -> list[Json]:
    """Client, server, user, application, organisation and other claims. One is the requestor."""
    record, identity = access.record, access.record.identity
    client_type, server_type, usual_user_type = _TYPES[access.interaction.action]
    client_who = {"display": text(record.client)}
    client = _machine(client_type, client_who, record.client, version, identity.user is None)
    server_who = {"identifier": {"value": text(record.base)}, "display": text(record.source)}
    found = [client, _machine(server_type, server_who, record.server, version, False)]
    if identity.user:
        found.append(_user(identity.user, identity, user_type or usual_user_type, version))
    if application := identity.application:
        who = {
            "identifier": {"value": text(application.id)},
            "display": elements.claim_text(text(application.id), application.verified),
        }
        if client_type is codes.APPLICATION:  # BALP allows one agent of this type
            client["who"] = who
        else:
            found.append({"type": concept(codes.APPLICATION), "who": who, "requestor": False})
    if identity.user and identity.user.organization:
        who = elements.organization_reference(identity.user.organization)
        found.append({"type": concept(codes.PROVIDER), "who": who, "requestor": False})
    for other in identity.others:
        name = elements.claim_text(elements.user_text(other), other.verified)
        found.append(_person(other, name, version) | {"requestor": False})
    return found


def _machine(type_: Code, who: Json, address: str, version: str, requestor: bool) -> Json:
    agent = {"type": concept(type_), "who": who, "requestor": requestor}
    if version == "R4":
        agent["network"] = elements.network(address)
    elif values.is_uri(address):
        agent["networkUri"] = address
    else:
        agent["networkString"] = text(address)
    return agent


def _person(user: User, name: str | None, version: str) -> Json:
    agent: Json = {"who": elements.user_reference(user)}
    if name and version == "R4":
        agent["name"] = name
    elif name:  # R5 has no agent.name
        shown = agent["who"].get("display", name)
        agent["who"]["display"] = name if shown in name else f"{name} ({shown})"
    if user.roles:
        agent["role"] = [values.codeable(role) for role in user.roles]
    return agent


def _user(user: User, identity: Identity, type_: Code, version: str) -> Json:
    name = text(user.name) if user.name else None
    agent = {"type": concept(type_), **_person(user, name, version), "requestor": True}
    if policy := elements.user_policy(user):
        agent["policy"] = policy
        if version == "R4":
            agent["type"]["coding"].append(codes.coding(_OAUTH_USER))
    if identity.purposes:
        element = "purposeOfUse" if version == "R4" else "authorization"
        agent[element] = purposes(identity)
    return agent


def purposes(identity: Identity) -> list[Json]:
    return [values.purpose(purpose) for purpose in identity.purposes]
