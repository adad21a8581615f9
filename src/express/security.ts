import type { Request, RequestHandler, Response } from 'express';
import { aboutOf } from '../server/about.js';
import { asRefusal, type SchemeCheck } from '../server/auth/alternatives.js';
import type { Gate, Verdict } from '../server/binding.js';
import { ANSWERED } from '../server/http/refusal.js';
import { observerOf } from '../server/state.js';

export function toSchemeCheck(middleware: RequestHandler): SchemeCheck<Request> {
  const own = aboutOf(middleware)?.auth?.gate as Gate<Request> | undefined;
  return { gate: own ?? asGate(middleware), isForeign: own === undefined };
}

function asGate(middleware: RequestHandler): Gate<Request> {
  return (req) =>
    new Promise<Verdict>((resolve, reject) => {
      const res = req.res as Response;
      observerOf(req, res).subscribe({ closed: () => resolve(ANSWERED) });
      Promise.resolve(middleware(req, res, (error?: unknown) => (error ? reject(error) : resolve(undefined)))).catch(
        reject,
      );
    }).catch(asRefusal);
}
