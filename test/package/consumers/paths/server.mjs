import { deepStrictEqual, match } from 'node:assert';
import { generateKeyPairSync, sign } from 'node:crypto';
import { serve } from './support.mjs';

const [name, path, dialect] = process.argv.slice(2);
const pack = await import(`gatepack/${name}`);
const { default: framework } = await import(name);

async function behind(middleware) {
  if (name === 'express') return (await serve(framework().use(middleware, (_req, res) => res.end()))).url;
  const app = new framework().use(middleware).use((ctx) => Object.assign(ctx, { body: '' }));
  return (await serve(app.callback())).url;
}

const PATHS = {
  async jwks() {
    const [known, other] = [1, 2].map(() => generateKeyPairSync('rsa', { modulusLength: 2048 }));
    const published = JSON.stringify({ keys: [known.publicKey.export({ format: 'jwk' })] });
    const { url: jwksUri } = await serve((_req, res) => res.end(published), 'https');
    const url = await behind(pack.jwtAuth({ jwksUri, issuer: false, audience: false }));
    const parts = [{ alg: 'RS256' }, { companyId: 'acme', exp: Date.now() / 1000 + 600 }];
    const signed = parts.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.');
    const statusFor = async ({ privateKey }) => {
      const signature = sign('sha256', Buffer.from(signed), privateKey).toString('base64url');
      return (await fetch(url, { headers: { authorization: `Bearer ${signed}.${signature}` } })).status;
    };
    deepStrictEqual([await statusFor(known), await statusFor(other)], [200, 401]);
  },
  async schema() {
    const schema = { $schema: `https://json-schema.org/${dialect}/schema`, type: 'string', format: 'email' };
    const url = await behind(pack.validateInput({ schema }));
    const headers = { 'content-type': 'application/json' };
    const statusFor = async (body) => (await fetch(url, { method: 'POST', headers, body })).status;
    deepStrictEqual([await statusFor('"ann@example.com"'), await statusFor('"ann"')], [200, 422]);
  },
  async admin() {
    const { BreakerRegistry } = await import('gatepack');
    const url = await behind(pack.adminRoutes({ registry: new BreakerRegistry() }));
    match(await (await fetch(`${url}/admin`)).text(), /<script type="module">/);
  },
};
await PATHS[path]();
