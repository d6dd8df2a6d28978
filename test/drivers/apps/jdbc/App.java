import java.io.*;
import java.net.URI;
import java.sql.*;
import java.util.*;
import java.util.concurrent.*;

/** Speaks the commands described in ../serve.js. */
public class App {
  static final String INSERT = "INSERT INTO notes (title) VALUES (?)";

  public static void main(String[] args) throws Exception {
    var input = new BufferedReader(new InputStreamReader(System.in, "UTF-8"));
    var output = new PrintStream(System.out, true, "UTF-8");
    try (Connection db = connect()) {
      for (String line; (line = input.readLine()) != null; ) {
        try {
          output.println("ok " + String.join("|", perform(db, line.split("\t"))));
        } catch (SQLException error) {
          output.println("error " + error.getSQLState() + " " + error.getMessage().replace('\n', ' '));
        }
      }
    }
  }

  /** A JDBC URL has no place for a user and a password before the host. */
  static Connection connect() throws SQLException {
    URI uri = URI.create(System.getenv("DATABASE_URL"));
    String[] login = uri.getUserInfo().split(":");
    String url = "jdbc:" + uri.getScheme() + "://" + uri.getHost() + ":" + uri.getPort() + uri.getPath() + "?" + uri.getQuery();
    return DriverManager.getConnection(url, login[0], login[1]);
  }

  static List<String> perform(Connection db, String[] words) throws Exception {
    return switch (words[0]) {
      case "add" -> add(db, words[1]);
      case "rename" -> run(db, "UPDATE notes SET title = ? WHERE id = ?", words[2], Integer.valueOf(words[1]));
      case "remove" -> run(db, "DELETE FROM notes WHERE id = ?", Integer.valueOf(words[1]));
      case "titles" -> run(db, "SELECT title FROM notes ORDER BY id");
      case "transact" -> transact(db, words[1], words[2]);
      case "crowd" -> crowd();
      case "columns" -> columns(db, Integer.parseInt(words[1]));
      case "bulk" -> bulk(db);
      case "timeOut" -> timeOut(db, words.length > 1 ? words[1] : "SELECT pg_sleep(600)");
      default -> throw new IllegalArgumentException(words[0]);
    };
  }

  static List<String> run(Connection db, String sql, Object... values) throws SQLException {
    try (PreparedStatement statement = db.prepareStatement(sql)) {
      for (int n = 0; n < values.length; n++) statement.setObject(n + 1, values[n]);
      statement.setFetchSize(100);
      var found = new ArrayList<String>();
      if (statement.execute()) for (ResultSet rows = statement.getResultSet(); rows.next(); ) found.add(rows.getString(1));
      return found;
    }
  }

  static List<String> add(Connection db, String title) throws SQLException {
    try (PreparedStatement statement = db.prepareStatement(INSERT, new String[] {"id"})) {
      statement.setString(1, title);
      statement.execute();
      ResultSet keys = statement.getGeneratedKeys();
      keys.next();
      return List.of(keys.getString(1));
    }
  }

  static List<String> transact(Connection db, String title, String ending) throws SQLException {
    db.setAutoCommit(false);
    run(db, INSERT, title);
    var count = run(db, "SELECT count(*) FROM notes WHERE title = ?", title);
    if (ending.equals("commit")) db.commit();
    else db.rollback();
    db.setAutoCommit(true);
    return count;
  }

  static List<String> crowd() throws Exception {
    var callers = new ArrayList<FutureTask<List<String>>>();
    for (int n = 0; n < 8; n++) {
      int caller = n;
      callers.add(new FutureTask<>(() -> work(caller)));
      new Thread(callers.get(n)).start();
    }
    var counts = new ArrayList<String>();
    for (var caller : callers) counts.addAll(caller.get());
    return counts;
  }

  static List<String> work(int caller) throws SQLException {
    var counts = new ArrayList<String>();
    try (Connection db = connect()) {
      for (int turn = 0; turn < 8; turn++) {
        String ending = turn % 2 == 1 ? "commit" : "rollback";
        counts.addAll(transact(db, ending + " " + caller + "." + turn, ending));
      }
    }
    return counts;
  }

  static List<String> columns(Connection db, int id) throws SQLException {
    try (PreparedStatement statement = db.prepareStatement("SELECT * FROM notes WHERE id = ?")) {
      statement.setInt(1, id);
      ResultSetMetaData shape = statement.executeQuery().getMetaData();
      var names = new ArrayList<String>();
      for (int n = 1; n <= shape.getColumnCount(); n++) names.add(shape.getColumnName(n));
      return names;
    }
  }

  static List<String> bulk(Connection db) throws SQLException {
    db.setAutoCommit(false);
    try (var batch = db.prepareStatement("INSERT INTO notes (title) VALUES (?)", Statement.RETURN_GENERATED_KEYS)) {
      for (int n = 0; n < 1000; n++) {
        batch.setString(1, "bulk");
        batch.addBatch();
      }
      batch.executeBatch();
      return List.of(String.valueOf(run(db, "SELECT id FROM notes WHERE title = ?", "bulk").size()));
    } finally {
      db.rollback();
      db.setAutoCommit(true);
    }
  }

  static List<String> timeOut(Connection db, String sql) throws SQLException {
    try (Statement statement = db.createStatement()) {
      statement.setQueryTimeout(1);
      statement.execute(sql);
      return List.of();
    }
  }
}
