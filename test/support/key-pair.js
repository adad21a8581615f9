import { createPrivateKey, createPublicKey, generateKeyPairSync } from 'node:crypto';

/**
 * A new pair of keys, read back from text. A KeyObject straight from Node 20's generator shares a lock with the job that made
 * it. If that job is garbage-collected while jose exports the key, the process deadlocks.
 */
export function keyPair(type, options) {
  const privateKey = createPrivateKey(
    generateKeyPairSync(type, { ...options, privateKeyEncoding: { type: 'pkcs8', format: 'pem' } }).privateKey,
  );
  return { privateKey, publicKey: createPublicKey(privateKey) };
}
