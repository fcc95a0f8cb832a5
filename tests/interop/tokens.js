// Other people's libraries, as a command: node tokens.js ACTION JSON. Keys are Ed25519 seeds in hex.
import { createPrivateKey, createPublicKey, sign } from "node:crypto";
import { Cacao, CacaoBlock, SiwsMessage } from "@didtools/cacao";
import * as ucans from "@ucans/ucans";
import { base58btc } from "multiformats/bases/base58";

const PKCS8_PREFIX = "302e020100300506032b657004220420";

function keysOf(seed) {
  const secret = createPrivateKey({ key: Buffer.from(PKCS8_PREFIX + seed, "hex"), format: "der", type: "pkcs8" });
  const visible = Buffer.from(createPublicKey(secret).export({ format: "jwk" }).x, "base64url");
  const pair = ucans.EdKeypair.fromSecretKey(Buffer.concat([Buffer.from(seed, "hex"), visible]).toString("base64"));
  return { secret, visible, pair };
}

const reading = (uri) => ucans.capability.parse({ with: uri, can: "willowd/READ" });

const actions = {
  async ucan({ seed, audience, uri, proofs = [], lifetimeInSeconds = 600 }) {
    const issuer = keysOf(seed).pair;
    return ucans.encode(await ucans.build({ issuer, audience, capabilities: [reading(uri)], proofs, lifetimeInSeconds }));
  },

  async verify({ token, audience, uri, rootIssuer }) {
    const requiredCapabilities = [{ capability: reading(uri), rootIssuer }];
    return (await ucans.verify(token, { audience, requiredCapabilities })).ok;
  },

  async cacao({ seed, audience, uri, domain }) {
    const { secret, visible } = keysOf(seed);
    const message = new SiwsMessage({
      domain,
      address: base58btc.baseEncode(visible),
      statement: "Read the recipes",
      uri: audience,
      version: "1",
      chainId: "5eykt4UsFv8P8NJdTREpY1vzqKqZKvdp",
      nonce: "12345678",
      notBefore: new Date(Date.now() - 60_000).toISOString(),
      expirationTime: new Date(Date.now() + 600_000).toISOString(),
      requestId: "interop",
      resources: ["https://example.org/other", uri],
    });
    message.signature = base58btc.baseEncode(sign(null, message.signMessage(), secret));
    return Buffer.from((await CacaoBlock.fromCacao(Cacao.fromSiwsMessage(message))).bytes).toString("base64url");
  },
};

console.log(JSON.stringify(await actions[process.argv[2]](JSON.parse(process.argv[3]))));
