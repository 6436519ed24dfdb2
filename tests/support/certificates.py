"""A private CA, and certificates from it."""

import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


class Authority:
    """`server` is for 127.0.0.1. It and `client` are each a certificate's file and a key's."""

    def __init__(self, folder):
        self._folder = folder
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = x509.Name.from_rfc4514_string(f"CN={folder.name}")
        signing = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
        self.ca = self._sign("ca", self._name, self._key, x509.BasicConstraints(True, 0), signing)
        self.server = self.issue("server", x509.IPAddress(ip_address("127.0.0.1")))
        self.client = self.issue("client")
        self.options = f"ca={self.ca}&cert={self.client[0]}&key={self.client[1]}"

    def issue(self, name, address=None, password=None):
        key, file = ec.generate_private_key(ec.SECP256R1()), self._folder / f"{name}.key"
        lock = serialization.NoEncryption()
        if password:
            lock = serialization.BestAvailableEncryption(password.encode())
        file.write_bytes(key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, lock))
        names = x509.SubjectAlternativeName([address or x509.DNSName(name)])
        return self._sign(name, x509.Name.from_rfc4514_string(f"CN={name}"), key, names), file

    def server_context(self):
        """It requires a client's certificate."""
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.ca)
        context.load_cert_chain(*self.server)
        context.verify_mode = ssl.CERT_REQUIRED
        return context

    def _sign(self, name, subject, key, *extensions):
        now, day = datetime.now(UTC), timedelta(days=1)
        builder = x509.CertificateBuilder(
            self._name, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
        )
        for extension in (
            *extensions,
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        ):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        file = self._folder / f"{name}.pem"
        file.write_bytes(builder.sign(self._key, hashes.SHA256()).public_bytes(PEM))
        return file
