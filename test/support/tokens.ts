import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SignJWT } from 'jose';
import { listen } from './http.js';
import { keyPair } from './key-pair.js';
import { tempFolder } from './needs.js';

export const secret = 'a shared secret of at least 32 bytes';
export const expected = { issuer: 'https://id.example', audience: 'orders' };
export const rsa = keyPair('rsa', { modulusLength: 2048 });
export const pem = rsa.publicKey.export({ type: 'spki', format: 'pem' });
export const [first, second] = [1, 2].map(() => keyPair('ec', { namedCurve: 'P-256' }));
export const seconds = () => Math.floor(Date.now() / 1000);
export const claimsWith = (more) => ({
  iss: expected.issuer,
  aud: 'orders',
  sub: 'ann',
  companyId: 'acme',
  exp: seconds() + 86_400,
  ...more,
});
export const bearer = (token) => ({ authorization: `Bearer ${token}` });

export async function signed(claims, key = secret, header = { alg: 'HS256' }) {
  const signingKey = typeof key === 'string' ? Buffer.from(key) : key;
  return bearer(await new SignJWT(claimsWith(claims)).setProtectedHeader(header).sign(signingKey));
}
export const signedBy = (pair, kid) => signed({}, pair.privateKey, { alg: 'ES256', kid });

export async function provider(keys) {
  const state = { keys, down: false, fetches: 0 };
  const { url } = await listen((_req, res) => {
    state.fetches++;
    if (state.down === 'hang') return;
    const published = Object.entries(state.keys).map(([kid, pair]) => ({
      ...pair.publicKey.export({ format: 'jwk' }),
      kid,
    }));
    res.writeHead(state.down === true ? 500 : 200).end(state.down ? '<html>' : JSON.stringify({ keys: published }));
  });
  return Object.assign(state, { jwksUri: url });
}

/** A self-signed certificate for the RSA key. Node can read certificates, and cannot make them. */
export function certificate() {
  const key = join(tempFolder(), 'key.pem');
  writeFileSync(key, rsa.privateKey.export({ type: 'pkcs8', format: 'pem' }));
  return execFileSync('openssl', ['req', '-x509', '-new', '-key', key, '-subj', '/CN=test'], { encoding: 'utf8' });
}
