import { unescape as decodeLeniently } from 'node:querystring';
import { COMPANY_RULES, type CompanyChanges, type CompanyStore } from '../auth/keys/company.js';
import { checkFields, EDIT_FIELDS, type Expiry, PAGE_FIELDS, toExpiry } from '../auth/keys/key-input.js';
import { LABEL_RULE } from '../auth/keys/record.js';
import type { Tenant } from '../core/context.js';
import { type Action, type Actions, pageOf } from '../server/store-routes.js';

const FIELDS = { ...COMPANY_RULES, billingAnchor: EDIT_FIELDS.expiresAt };

/** The operator's routes for company records, under `/companies`. A company with no record is shown as it behaves. */
export function companyActions(route: string, store: CompanyStore, operator: () => Tenant): Actions | undefined {
  if (route === '') {
    const list: Action = ({ query }) => {
      checkFields(pageOf(query), PAGE_FIELDS, 'query');
      return store.listCompanies(pageOf(query));
    };
    return new Map([['GET', list]]);
  }
  const companyId = decodeLeniently(/^\/([^/]+)$/.exec(route)?.[1] ?? '');
  if (!LABEL_RULE.test(companyId)) return undefined;
  const change: Action = ({ body }) => {
    checkFields(body, FIELDS);
    const { billingAnchor, ...rest } = body as Omit<CompanyChanges, 'billingAnchor'> & { billingAnchor?: Expiry };
    return store.setCompany(companyId, { ...rest, billingAnchor: toExpiry(billingAnchor) }, operator());
  };
  const show: Action = async () => (await store.getCompany(companyId)) ?? { companyId, active: true };
  return new Map([
    ['GET', show],
    ['PATCH', change],
  ]);
}
