ActiveRecord::Base.transaction do
  Redmine::DefaultData::Loader.load("en")
  Setting.rest_api_enabled = "1"
  Setting.login_required = "1"
  Setting.notified_events = []

  project = Project.create!(name: "River", identifier: "river", is_public: false, trackers: Tracker.all)
  admin = User.find_by!(admin: true)
  admin.update_columns(must_change_passwd: false)
  reader, *developers = {10 => "reader", 11 => "ada", 12 => "bo", 13 => "cy"}.map do |id, login|
    user = User.create!(id: id, login: login, firstname: login, lastname: "Brook", mail: "#{login}@example.com")
    # A reporter sees no private issue of others.
    Member.create!(project: project, user: user, roles: [Role.find_by!(name: login == "reader" ? "Reporter" : "Developer")])
    user
  end
  {admin => "a" * 40, reader => "b" * 40}.each do |user, key|
    Token.create!(user: user, action: "api").update_columns(value: key)
  end

  (1..130).each do |n|
    time = Time.utc(2021, 1, 4, 12) + n.days
    issue = Issue.create!(
      project: project, tracker: Tracker.first, author: admin, subject: "Issue #{n}", description: "About #{n}",
      assigned_to: developers[n % 3], due_date: Date.new(2031, 1, 1) + n, estimated_hours: n / 4.0
    )
    closed = n % 10 == 0
    issue.reload.update_columns(
      created_on: time, updated_on: time, is_private: n % 13 == 0,
      status_id: closed ? 5 : 1, closed_on: closed ? time : nil
    )
  end
end
