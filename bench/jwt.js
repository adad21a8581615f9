import { jwtAuth } from 'gatepack/express';
import { generateKeyPair, jwtVerify, SignJWT } from 'jose';
import { race } from './support/measure.js';

const { publicKey, privateKey } = await generateKeyPair('RS256');
const expected = { issuer: 'https://id.example', audience: 'orders' };
const token = await new SignJWT({
  iss: expected.issuer,
  aud: expected.audience,
  companyId: 'acme',
  scope: 'orders:write',
})
  .setProtectedHeader({ alg: 'RS256' })
  .setExpirationTime('1h')
  .sign(privateKey);

const auth = jwtAuth({ key: publicKey, ...expected });
const authorization = `Bearer ${token}`;

await race('A repeated RS256 token: the whole middleware against jwtVerify alone', 2000, {
  async gatepack(times) {
    for (let i = 0; i < times; i++) {
      const req = { headers: { authorization }, rawHeaders: ['Authorization', authorization] };
      await new Promise((resolve) => auth(req, {}, resolve));
      if (req.tenant?.companyId !== 'acme') throw new Error('The token was refused.');
    }
  },
  async jose(times) {
    for (let i = 0; i < times; i++) await jwtVerify(token, publicKey, expected);
  },
});
