// @medplum/fhir-router with its in-memory repository, at /fhir/R4 on the port given.
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import * as core from "@medplum/core";
import { readJson } from "@medplum/definitions";
import { FhirRouter, MemoryRepository, makeSimpleRequest } from "@medplum/fhir-router";

const port = Number(process.argv[2]);
const base = `http://127.0.0.1:${port}/fhir/R4`;
core.indexStructureDefinitionBundle(readJson("fhir/r4/profiles-types.json"));
core.indexStructureDefinitionBundle(readJson("fhir/r4/profiles-resources.json"));
core.indexSearchParameterBundle(readJson("fhir/r4/search-parameters.json"));
const router = new FhirRouter();
const repository = new MemoryRepository();

// The in-memory repository pages by _offset, and leaves the links to the server.
function withLinks(bundle, url) {
  const next = new URL(url);
  const seen = Number(url.searchParams.get("_offset")) + (bundle.entry?.length ?? 0);
  next.searchParams.set("_offset", seen);
  const link = [{ relation: "self", url }];
  if (seen < bundle.total) link.push({ relation: "next", url: next });
  return { ...bundle, link };
}

createServer(async (request, response) => {
  const url = new URL(request.url, base);
  const path = url.href.slice(base.length).replace(/^\//, "");
  const body = ["POST", "PUT"].includes(request.method) ? await json(request) : undefined;
  const asked = makeSimpleRequest(request.method, path, body);
  let [outcome, resource] = await router.handleRequest(asked, repository);
  const status = core.getStatus(outcome);
  if (status === 201) response.setHeader("Location", `${base}/${core.getReferenceString(resource)}`);
  if (resource?.type === "searchset") resource = withLinks(resource, url);
  response.writeHead(status, { "Content-Type": "application/fhir+json" });
  response.end(JSON.stringify(resource ?? outcome));
}).listen(port, "127.0.0.1");
