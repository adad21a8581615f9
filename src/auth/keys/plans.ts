import type { CompanyLookup } from './company.js';

/** Gives each row the plan that its company has now, if it has one. */
export async function withPlans<Row extends { readonly companyId: string | undefined }>(
  rows: readonly Row[],
  companies: CompanyLookup,
): Promise<(Row & { plan?: string })[]> {
  const plans = new Map<string | undefined, string | undefined>();
  for (const { companyId } of rows)
    if (companyId !== undefined && !plans.has(companyId))
      plans.set(companyId, (await companies.getCompany(companyId))?.plan);
  return rows.map((row) => {
    const plan = plans.get(row.companyId);
    return plan === undefined ? row : { ...row, plan };
  });
}
