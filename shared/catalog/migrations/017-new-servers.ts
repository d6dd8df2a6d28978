/** Proxies watch a shared server from the moment that it is there. */
export const newServers = `
CREATE TRIGGER announce_arrival AFTER INSERT ON servers
  FOR EACH ROW EXECUTE FUNCTION announce_change('server', 'id');
`;
