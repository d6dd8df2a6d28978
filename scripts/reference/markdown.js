export const code = (text) => `\`${text}\``;

/** Prose from the source, where `<name>` would be taken for HTML. */
export const prose = (text) => text.replace(/`[^`]*`|</g, (found) => (found === '<' ? '\\<' : found));

export function table(head, rows) {
  if (rows.length === 0) return '';
  const line = (cells) => `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  return [head, head.map(() => '---'), ...rows].map(line).join('\n');
}

export const sentences = (...parts) =>
  parts
    .filter(Boolean)
    .map((part) => part.replace(/\.?$/, '.'))
    .join(' ');

export function page(title, source, ...blocks) {
  const notice = `<!-- Written by \`npm run reference\` from ${source}. Edit that, not this page. -->`;
  return `${[`# ${title}`, notice, ...blocks.flat(Infinity)].filter(Boolean).join('\n\n')}\n`;
}
