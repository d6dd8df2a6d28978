import { code, page, prose, sentences, table } from './markdown.js';

const INTRODUCTION = `\`\`\`sh
TENANTRY_PROXY_PORT=5433 tenantry up
tenantry up --proxy-port 5433
\`\`\`

Each setting is both a variable and a flag of \`up\`, \`proxy\`, \`admin\` and \`restore\`. A flag wins, and an empty value
counts as unset. Settings are read once, at start.

Timeouts, pool sizes and row limits are [settings of a workspace](../schemas.md#workspace-settings). Network rules and
quotas are [fields of a project](../accounts.md#projects).`;

export function settingsPage(groups, { variableName }) {
  const sections = Object.entries(groups).map(([heading, group]) => {
    const settings = Object.entries(group).map(([key, setting]) => ({ name: code(variableName(key)), ...setting }));
    const rows = settings.map(({ name, fallback, description, expected }) => [
      name,
      isLong(fallback) ? 'See below' : defaultOf(fallback),
      sentences(prose(description), expected !== 'text' && `Takes ${expected}`),
    ]);
    const longDefaults = settings
      .filter(({ fallback }) => isLong(fallback))
      .map(({ name, fallback }) => `By default ${name} is ${fallback.map(code).join(', ')}.`);
    return [`## ${heading}`, table(['Variable', 'Default', 'Meaning'], rows), longDefaults];
  });
  return page('Settings', 'the table of settings', INTRODUCTION, sections);
}

const isLong = (fallback) => Array.isArray(fallback) && fallback.length > 3;

function defaultOf(fallback) {
  if (typeof fallback === 'boolean') return code(fallback ? 'on' : 'off');
  return String(fallback ?? '') && code(fallback);
}
