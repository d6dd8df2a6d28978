import { z } from 'zod';
import { openRoute } from '../http/route.js';
import { defaultRegionSql } from './store.js';

export const regionName = z
  .string()
  .trim()
  .toLowerCase()
  .regex(/^[a-z0-9][a-z0-9_-]{0,62}$/, 'must be up to 63 letters, digits and dashes, such as eu-west');

export const listRegions = openRoute('public', {
  method: 'get',
  path: '/regions',
  summary: 'List the regions that take tenants',
  reply: z.object({ regions: z.array(z.object({ zone: z.string(), label: z.string(), is_default: z.boolean() })) }),
  async handle({ services }) {
    const regions = await services.catalog
      .selectFrom('servers')
      .select((eb) => ['region', eb('region', '=', defaultRegionSql()).$castTo<boolean>().as('is_default')])
      .where((eb) => eb('status', '=', 'active').or('region', '=', defaultRegionSql()))
      .groupBy('region')
      .orderBy('is_default', 'desc')
      .orderBy('region')
      .execute();
    return { regions: regions.map(({ region, is_default }) => ({ zone: region, label: labelOf(region), is_default })) };
  },
});

/** `eu-west` is "EU West". */
function labelOf(region: string): string {
  const capitalize = (word: string): string =>
    word.length <= 2 ? word.toUpperCase() : word.charAt(0).toUpperCase() + word.slice(1);
  return region.split(/[-_]+/).map(capitalize).join(' ');
}
